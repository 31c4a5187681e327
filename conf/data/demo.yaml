name: demo
features: pkg://demo
