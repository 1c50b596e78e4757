"""Value functions: state features, and the policy that acts on them."""
