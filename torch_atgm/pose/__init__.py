"""Finding a pose inside the steps, in tensor code of a fixed shape. It is imported by the calls that need one."""
