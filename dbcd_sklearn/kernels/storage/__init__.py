"""The ways in which a matrix is stored, and the products and copies that read it."""
