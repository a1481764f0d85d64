from jaxctmc.cli import main

main()
