name: shift
amount: null
