"""Simplicial meshes: reading, checking, refining and searching them."""
