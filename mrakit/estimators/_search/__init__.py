"""Choose an aligner and a row model by trials on a sample: for AutoAlignment and check_model."""
