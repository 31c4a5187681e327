name: gda
alpha: null
shrinkage: null
