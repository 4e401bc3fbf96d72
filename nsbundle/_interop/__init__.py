"""The solver behind the interfaces of other libraries."""
