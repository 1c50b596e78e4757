"""Value functions: state features, the policy that acts on them, and values in time."""
