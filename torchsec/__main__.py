import sys

from torchsec.cli import main

sys.exit(main())
