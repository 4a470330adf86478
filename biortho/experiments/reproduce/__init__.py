"""The examples and the table of Otto, Macchio and Rowley (2023)."""
