"""`Dataset`, `Matrix`, their views and temporary copies, independent of any file format."""
