name: lws
steps: null
