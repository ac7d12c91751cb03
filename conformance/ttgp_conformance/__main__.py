from ttgp_conformance.command import main

raise SystemExit(main())
