"""The proofs, which give lower bounds. They import nothing from the searches."""
