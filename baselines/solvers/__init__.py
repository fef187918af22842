"""The programs behind the policies and hindsight."""
