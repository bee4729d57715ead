"""What a problem tells its user: the compiled steps, the result, and its verification."""
