"""Users' files: reading them as they are really saved, and writing them without loss."""
