from storjfs.cli.main import main

main()
