"""The MD5 of each Schaefer volume that we take from TemplateFlow, as its repositories record it."""

#: By template, then by scale and number of networks.
PUBLISHED = {
    "MNI152NLin2009cAsym": {
        (100, 7): "91732aae8643bfa7c05515c92156f7d7",
        (100, 17): "96dcfa35ded4cd052950d29785a380a6",
        (200, 7): "f58c39f48ed0caefb5a1794fb76dc8f4",
        (200, 17): "b205787deae1f642280d2fb7430e1207",
        (300, 7): "0f020751caf21f054cb8e1e4a81518d6",
        (300, 17): "61b5bec1f4432e63039a455a6d5c135f",
        (400, 7): "5b3c081760b2e464d8dbf7696af73185",
        (400, 17): "7eb50119fa9ef3b09b592a552745848a",
        (500, 7): "00a818640ad1d33b9f2defbee3e78a14",
        (600, 7): "6b28d2128808ebf8e77ad596f4cfc9f4",
        (800, 7): "fef730aea115da4e83235afbb8264b70",
        (1000, 7): "2af598249517529faac7e294498344f9",
    },
    "MNI152NLin6Asym": {
        (100, 7): "9de61cdbe081339f9a9f9c668cef7ea8",
        (100, 17): "2108d0bb90733d2dfe51ef05808ada73",
        (200, 7): "fb62794d18fd1a965d1b3ee87b07338e",
        (200, 17): "5a9f64ac51d2bb77ffe585eb071729c6",
        (300, 7): "1e983e9ebb2f6f72536274dcd6ae1af1",
        (300, 17): "a69af0ec33c618c95e05998d935cad80",
        (400, 7): "b1f215cf0894e6d0c5a1d6ff068e2c8b",
        (400, 17): "bb40d0f843c52256d85c493668853bbc",
        (500, 7): "f7ed6f1722e264b20d45c299f321e6fa",
        (600, 7): "a56868f9644488af6492f85d25b7ae99",
        (800, 7): "c726d0db500091a43d437a92183f84a7",
        (1000, 7): "fa20f1886404e78c4fbe3eedad465cc1",
    },
}
