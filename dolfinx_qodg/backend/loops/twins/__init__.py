"""The loops once more, on whole arrays. Each has the name and the arguments of its loop.

`tests/backend/test_twins.py` holds the two together. The indices are those of the loops.
"""
