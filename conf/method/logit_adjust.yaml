name: logit_adjust
classes: all
tau: null
