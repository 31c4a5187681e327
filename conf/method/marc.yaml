name: marc
steps: null
