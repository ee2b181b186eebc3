"""What every part shares: the driver, tolerances, linear algebra, validation and labels."""
