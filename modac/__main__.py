from modac.cli import main

main()
