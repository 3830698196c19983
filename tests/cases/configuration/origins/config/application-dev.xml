<properties><entry key="shop.apiKey">abc</entry></properties>
