"""The one home of the physics: each piece with its keys, its terms and its part in the balance."""
