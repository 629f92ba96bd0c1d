from jaxperc.cli.main import main

main()
