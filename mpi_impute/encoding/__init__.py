"""From raw columns to numbers: the profile, screening, the encoder, the table and its samples."""
