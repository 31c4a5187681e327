name: tau_norm
tau: null
