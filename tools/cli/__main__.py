from nfrx.tools.cli import main

main()
