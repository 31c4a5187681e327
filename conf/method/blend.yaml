name: blend
penalty: 0.5
class_penalty: 5.0
pool_val: null
