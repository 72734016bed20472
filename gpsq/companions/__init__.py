"""The models that are not GPS, each whole in one place."""
