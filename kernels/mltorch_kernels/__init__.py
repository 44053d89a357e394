"""The passes over the data that mltorch's fits spend their time in. Private to mltorch."""
