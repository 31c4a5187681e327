# The demo's features with a longer tail than its own 100, and a head that is fitted to them.
# The backbone has still seen all of the demo's training images.
name: demo_fit
features: pkg://demo
classifier: fit
imbalance: 500
