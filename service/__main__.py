from svpmu.__main__ import main

main()
