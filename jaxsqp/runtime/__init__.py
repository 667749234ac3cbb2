"""How a batch runs: the rule for `vmap`, the layout on each platform, and the order of work."""
