name: demo_crt
features: pkg://demo
classifier: pkg://demo/crt.safetensors
