"""What every layer uses: array types, the kernel cache, stored files and checks of names."""
