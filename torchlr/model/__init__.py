"""What is minimised: the loss, the noise, the prior and the structure, apart from how."""
