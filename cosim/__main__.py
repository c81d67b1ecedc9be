from cosim.commands.main import main

main()
