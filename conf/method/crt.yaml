name: crt
penalty: null
