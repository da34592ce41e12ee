from mcfusion.cli import main

main()
