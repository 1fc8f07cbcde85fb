"""What every problem and solver shares. Internal, apart from the names that `torchsec` exports."""
