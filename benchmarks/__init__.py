"""The reference suite and the soak test. `scripts/suite` and `scripts/soak` run them."""
