"""A product-form upper bound for any number of classes."""
