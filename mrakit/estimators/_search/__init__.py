"""Choose an aligner and a row model by trial fits on a sample: for AutoAlignment and check_model."""
