from node_daemon.cli import main

main()
