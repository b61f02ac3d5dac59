"""What announced purchases, sales and guidance do to yields in the preferred-habitat models."""
