"""Fetch publishers' files, and build each paper's panels from them."""
