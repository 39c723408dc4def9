from srrw.cli.main import main

main()
