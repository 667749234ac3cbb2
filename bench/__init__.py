"""Benchmarks of jaxsqp. README.md lists the commands."""
