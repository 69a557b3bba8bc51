"""Training: scenes as tf.data, the recipes, `model.fit`, and publishing the result."""
