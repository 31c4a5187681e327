name: logit_adjust
rare_only: false
tau: null
