"""What random problems are made of.

Functions of normals are written once for both kinds of model: ``g`` and ``z`` have their
coordinates on the first axis, and are of shape (d,) when compiled and (d, n) in NumPy.
"""
