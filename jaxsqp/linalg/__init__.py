"""Dense and banded linear algebra behind one small interface, `System`."""
