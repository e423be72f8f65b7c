"""What parcels are, where they lie, and what they are called."""
