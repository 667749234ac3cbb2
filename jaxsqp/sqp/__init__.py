"""The method. Start at `loop.py`.

The last axis of every array is the batch, one *lane* for each instance: see `xla/lanes.py`.
"""
