"""The tests mirror the source packages. They are a package so that worker processes can import them."""
