"""`Dataset`, `Matrix`, their views and temporary copies. Nothing here knows a format."""
