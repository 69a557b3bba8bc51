"""Training: scenes as tf.data, the recipes, `model.fit`, and publishing the result.

`model.fit` runs with XLA, except on several devices. On a CPU, the number of threads follows a
container's quota, and a small circulant network trains on one thread, which is faster for it.
"""
